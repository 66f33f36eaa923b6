"""What a cluster keeps in NATS JetStream, and how it is written and read safely. It uses nothing else in `cluster`.

An *offset* is a message's sequence number in its stream. A *NATS subject* is a message's address, and a plain
*subject* is a person or an animal, as everywhere else.
"""
