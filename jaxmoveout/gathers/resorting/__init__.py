"""Converted-wave traces resorted into RTM and CCP gathers, and what is measured on them.

RTM stands for resorted to a traveltime minimum, and CCP for common conversion point.
"""
