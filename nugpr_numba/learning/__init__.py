"""What both trainers use: the clusters, the clustered covariance and the record of a training."""
