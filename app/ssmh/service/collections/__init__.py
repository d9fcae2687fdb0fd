"""Many collections in one service: which exist, how one starts, their keys, and which are open."""
