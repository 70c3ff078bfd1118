"""What the loops share. A change to any of these files makes all the loops compile again."""
