"""From a `port` setting to an exchange of one request for its own reply."""
