"""Live feeds. Each hands parcels of readings to the one loop that corrects and commits them."""
