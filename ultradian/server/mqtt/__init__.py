"""The service's side of MQTT: its client, and the alerts and updates that it sends to the broker."""
