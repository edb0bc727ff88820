"""The 14-generator model of the NEM: its network, assumptions and traces."""
