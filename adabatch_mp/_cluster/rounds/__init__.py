"""Training in rounds, on partitions that stay where a task engine keeps them.

    partitions ─ sampling.py ─▶ a sample ─▶ the encoding, the units and a first pass, on the client
               ─ blocks.py ───▶ blocks: the other rows, encoded, in one block for each round
    a round:   state ─▶ a pass over one block of each partition ─▶ changes ─ merging.py ─▶ state

Nothing here knows Dask. An engine has to supply a `Runner`.

1. A random sample of 65,536 rows from all partitions fixes the encoding and the columns' units.
2. The client keeps an eighth of the rows, from 8,192 to 49,152, as *lead rows*. It keeps a
   thirty-second, from 1,024 to 16,384, as *judging rows*. With 9,216 rows or fewer in all, it
   simply trains on them itself.
3. Each partition encodes its other rows once, and deals them at random into 8 *blocks*.
4. An epoch starts with a pass over the lead rows. In the first epoch, that pass tunes the step.
5. Then come 8 *rounds*. In each, one block of every partition is trained on from the same state.
   Each sends its changes for only the features that it holds, and they are added in a tree. A model
   of over 4 million weights is cut into *shards*, which are merged side by side.
"""
