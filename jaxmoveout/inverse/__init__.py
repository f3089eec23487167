"""A problem: free parameters in, predicted data and their Jacobian out."""
