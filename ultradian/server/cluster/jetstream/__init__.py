"""What a cluster keeps in NATS JetStream, and how it is written and read safely."""
