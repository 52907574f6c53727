from jaxpipe.evaluation.evaluate import evaluate
from jaxpipe.problem.problem_file import load_problem
