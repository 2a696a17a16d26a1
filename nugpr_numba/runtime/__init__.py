"""What any work runs within: memory limits, chunks and the progress bar."""
