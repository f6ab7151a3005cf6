"""Training in rounds, on partitions that stay where a task engine keeps them.

    partitions ─ sampling.py ─▶ a sample ─▶ the encoding, the units and a first pass, on the client
               ─ blocks.py ───▶ blocks: the other rows, encoded, in one block for each round
    a round:   state ─▶ a pass over one block of each partition ─▶ changes ─ merging.py ─▶ state

Nothing here knows Dask. An engine has to supply a `Runner`.
"""
