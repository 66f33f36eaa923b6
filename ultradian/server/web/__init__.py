"""The web server, its routes and the websocket.

They read the store and the engine's snapshots, and change things through the dispatcher. None is given the engine.
"""
