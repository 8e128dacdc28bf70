"""The web app: pages and JSON routes over the stock."""
