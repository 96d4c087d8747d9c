"""Tools for a lab's own device. The core finds them by name, as it finds a user's module, and never imports them."""
