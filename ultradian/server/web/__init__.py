"""The routes and the websocket. They read the store and snapshots, and change things through the dispatcher."""
