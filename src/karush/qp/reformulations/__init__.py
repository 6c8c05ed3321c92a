"""Problems that are solved as a larger QP, and tested as they were posed."""
