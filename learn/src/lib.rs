//! Learned agents, their trainers and their shipped weights.
