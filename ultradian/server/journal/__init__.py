"""What is stored, whichever store holds it. Begin reading at `records`. `sqlite` is the store of one machine."""
