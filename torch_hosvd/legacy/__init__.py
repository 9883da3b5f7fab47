"""What keeps the programs and files of earlier releases working. Nothing new belongs here."""
