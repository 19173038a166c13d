"""The s-step methods: the same iterates as the classic ones, for one all-reduce in `s` steps."""
