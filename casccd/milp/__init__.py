"""Mixed-integer linear programs over casccd's sets, and the bounds that HiGHS proves on them."""
