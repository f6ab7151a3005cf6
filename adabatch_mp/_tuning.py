from dataclasses import replace
def choose(problem, o, start):
    m=o.mode_traits
    return replace(o, epochs=o.epochs or 5, batch_size=1 if m.row_at_a_time else min(len(problem), o.batch_size or 64), step_size=o.step_size or 0.25/problem.scale/o.loss_traits.curvature, schedule=o.schedule or ("constant" if m.variance_reduced else "linear"))
