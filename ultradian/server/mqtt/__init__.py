"""The service's side of MQTT: the `[mqtt]` table, the client that it describes, and updates sent to the broker."""
