"""Choose when to reorder, and how much, from 5,000 runs of an inventory simulator."""

from botorch_ext import minimize, problems

problem = problems.inventory()
print("Choosing among 4,950 (s, S) inventory policies...")
result = minimize(problem.simulate, problem.space, budget=5000, progress=True)
print(result)
print(f"\n{'':<15}{'(s, S)':<12}exact cost")
for label, x in (("recommended", result.x), ("exact optimum", problem.optimal_x)):
    print(f"{label:<15}{tuple(x.tolist())!s:<12}{float(problem.mean(x)):.4f}")
