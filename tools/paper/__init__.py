"""The experiments of the AdaBatch paper."""
