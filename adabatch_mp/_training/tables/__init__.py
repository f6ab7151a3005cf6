"""`train_table`: table → examples → encoding → checked problem → model. This loads pyarrow."""
