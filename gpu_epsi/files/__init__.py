"""SEG-Y, SU and NumPy files: traces and headers in and out."""
