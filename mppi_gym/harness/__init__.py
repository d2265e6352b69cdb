"""Episodes, run folders, statistics, videos and reports."""
