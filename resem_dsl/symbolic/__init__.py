"""The derivation: notation, rules, rendering and evaluation."""
