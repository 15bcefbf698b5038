"""How ranks reach each other. A new transport is a `Communicator`, chosen in `world.py`."""
