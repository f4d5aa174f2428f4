"""The exact mean over the twirls of boxes.

A twirl puts a random Pauli before a box's content, and undoes it afterwards. In between, the state
differs from the untwirled one by a Pauli frame. The gates carry the frame along, and so the only
effect is that each channel is conjugated by the frame that it meets. :mod:`.frames` finds those
frames, and :mod:`.mean` averages over them.
"""
