"""The life of one partition of the topic of points. Nothing here touches a socket, a file, a clock or the log."""
