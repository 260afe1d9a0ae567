"""A site's equipment and tariff."""
