"""Which cells to give a full test next. Its `rounds` choose them; `fair_sample` weighs references of other origin."""
