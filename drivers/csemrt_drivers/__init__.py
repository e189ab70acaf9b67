"""What touches the outside: sockets, transmitters, navigation, files and the simulator.

Every module whose name starts with an underscore is private.
"""
