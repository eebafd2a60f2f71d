"""The working copy: what is done to the traces before any prediction, and never to the output."""
