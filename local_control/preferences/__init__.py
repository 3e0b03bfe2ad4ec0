"""What the household wants and pays: comfort, weekly times, the tariff, and announced prices and weather."""
