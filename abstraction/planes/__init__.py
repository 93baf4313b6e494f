"""Sharpening that needs no density: a plane above the smoothed function, over the image of each box."""
