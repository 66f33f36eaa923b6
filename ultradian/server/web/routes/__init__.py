"""The routes under `/api`, one module a topic. `app` joins them."""
