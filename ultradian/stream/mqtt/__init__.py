"""Receiving from an MQTT broker, and the formats of messages. It gives deliveries, and knows nothing beyond them."""
