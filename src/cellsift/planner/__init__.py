"""Which cells to give a full test next.

rounds       the next round, and where the lot stands
selection    what a cell's capacity would teach
fair_sample  references that the user chose
"""
