"""The optimal control problem: transport, distances, regularisers and their derivatives."""
