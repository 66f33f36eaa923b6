"""Several workers as one monitor, on NATS JetStream. It builds on the rest of `server`, which does not use it.

sources -> relay -> inbox stream -> the owner's engine -> journal stream -> every worker's replica -> clients

Subjects are hashed to shards. A shard, like a source, is held through a lease. Leases only keep workers out of each
other's way: what keeps data right is that each write names the one before it, which JetStream checks.
Begin reading at `worker`.
"""
