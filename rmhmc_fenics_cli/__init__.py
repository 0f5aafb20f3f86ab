"""The command `rmhmc-fenics`. Nothing here is for import by users.

It stands beside the library, whose import fails on a broken install that the command must explain.
"""
