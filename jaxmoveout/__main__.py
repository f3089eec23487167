from jaxmoveout.cli.main import main

main()
