"""The default solver, stage by stage. docs/method.md explains the method.

A constant that is called "tuned" here was chosen by MAP on validation splits: items held out of
the training parts of Wiki, Corel5k and Handwritten, and of multi-label sets made from Corel5k's and
MIRFlickr's tags. `python -m benchmarks.quality --parts mechanisms` measures what each part adds.
"""
