# Minus the value of a softmax policy on a random Markov decision process. Its samples are the start states.
_target_: sqnx.objectives.random_mdp
n_states: 30
n_actions: 4
branching: 3  # the states that one action can lead to
discount: 0.9
seed: 0
init: null
