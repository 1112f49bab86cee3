"""Problems that are many small sets on separate variables, tied by far fewer linear rows."""
