"""SySCD and DuHL, where each worker owns some coordinates and a replica of the image."""
