"""The heavy decoders, and decoding with leakage flags."""
