"""The daemon's ends of ZeroMQ and MQTT. They carry bytes, and know nothing of what they mean."""
