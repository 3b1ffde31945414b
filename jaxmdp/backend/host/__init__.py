"""What runs on the host alone: sparse products, threads, ragged lists, memory and files."""
