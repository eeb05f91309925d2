from bench.plan.leaderboard import Board, fields

LINES = {
    ("portfolio-covariance", 128),
    ("safety-filter", 1024),
    ("learned-constraints", 128),
    ("qp-dense-conditioned", 1),
}


def entrants(**choices):
    cells = list(fields(Board(1024, 128, 2, **choices), (20, 30, 10)))
    return [{c["method"] for c in cells if (c["problem"], c["batch"]) == line} for line in LINES]


def test_every_peer_runs_the_matrix_problems_and_the_single_sample():
    peers = {"cvxpylayers", "dqp", "moreau", "osqp", "proxsuite", "qpth"}
    assert all(methods >= {"diffapqp", *peers} for methods in entrants())


def test_a_trial_gives_them_one_peer_unless_the_user_chooses():
    assert entrants(trial=True) == [{"diffapqp", "moreau"}] * 4
    assert entrants(trial=True, methods=("osqp",)) == [{"osqp"}] * 4
