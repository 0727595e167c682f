"""The default estimator: a constrained quadratic model, maximised again and again."""
