"""The quadratic model of the detection rates that the default learner fits as it goes."""
