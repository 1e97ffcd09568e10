"""EGMDO (Dubreuil, Bartoli, Gogu and Lefebvre): kriging of disciplines that feed each other."""
