"""The stages that fit the proposal of an integral."""
