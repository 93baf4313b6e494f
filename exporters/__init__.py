"""Private to imdpbridge: interval MDPs to and from the file formats of PRISM and Storm."""
