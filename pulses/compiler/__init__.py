"""The passes that take a tape to native gates at known times."""
